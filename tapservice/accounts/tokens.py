"""Creates and checks API tokens. They are long and random, so one fast hash keeps them safe in the database."""

import hashlib
import re
import secrets
from datetime import timedelta

from django.contrib.auth.models import User
from django.utils import timezone

from tapservice.accounts.models import ApiToken

PREFIX = "ct_"


def new_token(user: User, name: str) -> str:
    token = PREFIX + secrets.token_hex(24)
    ApiToken.objects.create(user=user, name=name, digest=digest(token))
    return token


def is_token(text: str) -> bool:
    return re.fullmatch(PREFIX + "[0-9a-f]{48}", text) is not None


def user_with_token(token: str) -> User | None:
    found = ApiToken.objects.select_related("user").filter(digest=digest(token), user__is_active=True).first()
    if found is None:
        return None
    now = timezone.now()
    if found.last_used is None or now - found.last_used > timedelta(minutes=10):
        ApiToken.objects.filter(pk=found.pk).update(last_used=now)
    return found.user


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()

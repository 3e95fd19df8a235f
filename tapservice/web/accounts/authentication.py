"""Registers users, signs them in and resets passwords, with Django's own views."""

from collections.abc import Callable
from functools import wraps
from typing import Any
from urllib.parse import urlsplit

from django import forms
from django.contrib import messages
from django.contrib.auth import login
from django.contrib.auth import views as auth_views
from django.contrib.auth.forms import AuthenticationForm, UserCreationForm
from django.contrib.auth.models import User
from django.contrib.auth.views import redirect_to_login
from django.contrib.messages.views import SuccessMessageMixin
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect, render
from django.urls import reverse_lazy

from tapservice.accounts import rate_limits
from tapservice.accounts.callers import Caller
from tapservice.accounts.users import check_new_name, save_new_user, validate_field
from tapservice.config import get_config
from tapservice.errors import ForbiddenError, TooManyError
from tapservice.web.pages import View, page

FORM_TEMPLATE = "accounts/form.html"
ATTEMPTS_PER_HOUR = 30


def account_page(*methods: str) -> Callable[[View], View]:
    """Decorate a view like `page`, and redirect anonymous visitors to the sign-in page."""

    def decorate(view: View) -> View:
        @page(*methods)
        @wraps(view)
        def serve(request: HttpRequest, caller: Caller, **arguments: Any) -> HttpResponseBase:
            if caller.viewer.user_id is None:
                return redirect_to_login(request.get_full_path())
            return view(request, caller, **arguments)

        return serve

    return decorate


def _sends_mail() -> bool:
    # A link is never built from the Host header, which whoever asks for the mail can choose.
    return bool(get_config().mail_url and get_config().public_url)


class SignInForm(AuthenticationForm):
    error_messages = {
        **AuthenticationForm.error_messages,
        "invalid_login": "The name or the password is wrong, or the account has not been approved yet.",
    }


class SignIn(auth_views.LoginView):
    template_name = "accounts/sign_in.html"
    form_class = SignInForm
    extra_context = {"may_register": get_config().registration != "closed", "sends_mail": _sends_mail()}


class RegistrationForm(UserCreationForm):
    email = forms.EmailField(help_text="Used only to reset your password, and by the operator to reach you.")

    class Meta:
        model = User
        fields = ("username", "email")
        help_texts = {"username": "A letter, then letters, digits or underscores."}

    def clean_username(self) -> str:
        return validate_field(check_new_name, self.cleaned_data["username"])


@page("GET", "POST")
def register(request: HttpRequest, caller: Caller) -> HttpResponse:
    mode = get_config().registration
    if mode == "closed":
        raise ForbiddenError("This service takes no registrations. Ask its operator for an account.")
    form = RegistrationForm(request.POST if request.method == "POST" else None)
    if form.is_valid():
        _count_attempt(request, "registrations")
        form.instance.is_active = mode == "open"
        save_new_user(user := form.save(commit=False))
        if user.is_active:
            login(request, user)
            return redirect("accounts:account")
        remedy = f"If you run this service yourself, type: cosmotap users {user.username} --approve"
        messages.success(request, f"Your account is made. You can sign in once the operator has approved it. {remedy}")
        return redirect("accounts:sign-in")
    lede = "The operator approves each new account." if mode == "approval" else ""
    return render(request, FORM_TEMPLATE, {"form": form, "heading": "Register", "lede": lede, "action": "Register"})


class ChangePassword(SuccessMessageMixin, auth_views.PasswordChangeView):
    template_name = FORM_TEMPLATE
    extra_context = {"heading": "Change your password", "action": "Change it"}
    success_url = reverse_lazy("accounts:account")
    success_message = "Your password is changed."


class _AskForReset(SuccessMessageMixin, auth_views.PasswordResetView):
    template_name = FORM_TEMPLATE
    email_template_name = "accounts/reset_mail.txt"
    subject_template_name = "accounts/reset_subject.txt"
    extra_context = {"heading": "Reset your password", "action": "Send me a link"}
    success_url = reverse_lazy("accounts:sign-in")
    success_message = "If an account has that address, a link is on its way to it."


@page("GET", "POST")
def ask_for_reset(request: HttpRequest, caller: Caller) -> HttpResponseBase:
    config = get_config()
    if not _sends_mail():
        raise ForbiddenError("This service is not set up to send mail. Ask its operator to set a new password.")
    if request.method == "POST":
        _count_attempt(request, "password resets")
    origin = urlsplit(config.public_url)._replace(path="").geturl()
    return _AskForReset.as_view(extra_email_context={"origin": origin, "title": config.title})(request)


class ResetPassword(SuccessMessageMixin, auth_views.PasswordResetConfirmView):
    template_name = FORM_TEMPLATE
    extra_context = {"heading": "Choose a new password", "action": "Set it"}
    success_url = reverse_lazy("accounts:sign-in")
    success_message = "Your password is set. Sign in with it."


def _count_attempt(request: HttpRequest, what: str) -> None:
    count = rate_limits.add(f"{what} {rate_limits.address_key(request)}", 3600)
    if count.events > ATTEMPTS_PER_HOUR:
        raise TooManyError(f"Too many {what} came from your address. Try again in an hour.", int(count.until_reset))

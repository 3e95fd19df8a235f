"""Derives Django's settings from the operator's. Loading them starts no server."""

import os
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tapservice.config import MAX_FORM_BYTES, get_config, secret_key

_config = get_config()
_package = Path(__file__).parent
# A wheel carries the templates and the manual inside the package; a checkout has them beside it.
RESOURCE_ROOT = _package / "bundled" if (_package / "bundled").is_dir() else _package.parent

SECRET_KEY = secret_key(_config)
DEBUG = False
# Any host name is accepted. URLs that are sent elsewhere than in a response, as in mail, are built from `public_url`.
ALLOWED_HOSTS = ["*"]
ROOT_URLCONF = "tapservice.urls"
APPEND_SLASH = False
USE_I18N = False
USE_TZ = True
TIME_ZONE = "UTC"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

INSTALLED_APPS = [
    "django.contrib.admin.apps.SimpleAdminConfig",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.humanize",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "tapservice",
    "tapservice.catalog",
    "tapservice.accounts",
    "tapservice.jobs",
    "tapservice.citations",
    "tapservice.web",
    "tapservice.vo.registry",
    "ingest",
]

MIDDLEWARE = [
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "tapservice.web.middleware.PageHeaders",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "tapservice.web.middleware.PageMessages",
]

if _config.metrics_token:
    MIDDLEWARE.insert(0, "tapservice.web.monitoring.count_requests")

_public = urlsplit(_config.public_url)
FORCE_SCRIPT_NAME = _public.path.rstrip("/") or None
STATIC_URL = f"{FORCE_SCRIPT_NAME or ''}/static/"
WHITENOISE_USE_FINDERS = True  # so there is nothing to collect
WHITENOISE_AUTOREFRESH = "WHITENOISE_AUTOREFRESH" in os.environ  # for work on the scripts and styles

SESSION_COOKIE_NAME = "cosmotap_session"
CSRF_COOKIE_NAME = "cosmotap_csrf"
SESSION_COOKIE_PATH = CSRF_COOKIE_PATH = FORCE_SCRIPT_NAME or "/"
SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = _public.scheme == "https"
CSRF_FAILURE_VIEW = "tapservice.web.pages.stale_form"
CSRF_TRUSTED_ORIGINS = [f"{_public.scheme}://{_public.netloc}"] if _config.public_url else []

AUTHENTICATION_BACKENDS = ["tapservice.accounts.passwords.Backend"]
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": f"django.contrib.auth.password_validation.{name}Validator"} for name in ("MinimumLength", "CommonPassword")
]
LOGIN_URL = "accounts:sign-in"
LOGIN_REDIRECT_URL = "accounts:account"

_mail = urlsplit(_config.mail_url)
EMAIL_HOST = _mail.hostname
EMAIL_USE_SSL = _mail.scheme == "smtps"
EMAIL_USE_TLS = _mail.scheme == "smtp+starttls"
EMAIL_PORT = _mail.port or (465 if EMAIL_USE_SSL else 587 if EMAIL_USE_TLS else 25)
EMAIL_HOST_USER = unquote(_mail.username or "")
EMAIL_HOST_PASSWORD = unquote(_mail.password or "")
EMAIL_TIMEOUT = 20
DEFAULT_FROM_EMAIL = _config.mail_from

DATA_UPLOAD_MAX_MEMORY_SIZE = MAX_FORM_BYTES
FILE_UPLOAD_TEMP_DIR = _config.home / "uploads"
STORAGES = {
    "results": {
        "BACKEND": "django.core.files.storage.FileSystemStorage",
        "OPTIONS": {"location": _config.results_location},
    },
    "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
}
if _config.results_are_in_s3:
    STORAGES["results"] = {"BACKEND": "tapservice.jobs.s3.BucketStorage"}

# The backend finds the server, and starts it if need be, when the first query is made.
DATABASES = {"default": {"ENGINE": "tapservice.db.backend", "NAME": "cosmotap"}}

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [RESOURCE_ROOT / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ],
            "libraries": {"credits": "tapservice.vo.credits.tags"},
        },
    }
]

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"configured": {"()": "tapservice.monitoring.logs.formatter"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "configured"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        "django": {"level": "ERROR"},
        "django.security": {"level": "CRITICAL"},  # any client could fill the log with bad requests
        "tapservice": {"level": "INFO"},
    },
}

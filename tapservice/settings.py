"""Django's settings, derived from the operator's. Loading them starts no server."""

from pathlib import Path

from tapservice.config import MAX_FORM_BYTES, get_config, secret_key

_config = get_config()
_package = Path(__file__).parent
# A wheel carries the templates and the manual inside the package; a checkout has them beside it.
RESOURCE_ROOT = _package / "bundled" if (_package / "bundled").is_dir() else _package.parent

SECRET_KEY = secret_key(_config)
DEBUG = False
# Any name may lead here. URLs that leave a reply, such as those in mail, are built from `public_url`.
ALLOWED_HOSTS = ["*"]
ROOT_URLCONF = "tapservice.urls"
APPEND_SLASH = False
USE_I18N = False
USE_TZ = True
TIME_ZONE = "UTC"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "tapservice",
    "tapservice.catalog",
    "tapservice.store",
    "tapservice.engine",
    "tapservice.jobs",
    "ingest",
]

MIDDLEWARE: list[str] = []

DATA_UPLOAD_MAX_MEMORY_SIZE = MAX_FORM_BYTES
FILE_UPLOAD_TEMP_DIR = _config.home / "uploads"
STORAGES = {
    "results": {
        "BACKEND": "django.core.files.storage.FileSystemStorage",
        "OPTIONS": {"location": _config.results_url or _config.home / "results"},
    },
    "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
}

# The backend finds the server, and starts it if need be, when the first query is made.
DATABASES = {"default": {"ENGINE": "tapservice.catalog.backend", "NAME": "cosmotap"}}

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [RESOURCE_ROOT / "templates"],
    }
]

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(name)s %(message)s"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "plain"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        "django": {"level": "ERROR"},
        "tapservice": {"level": "INFO"},
    },
}

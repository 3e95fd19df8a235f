"""Maps all the service's URLs to their views."""

from django.contrib import admin
from django.urls import include, path
from django.views.generic import RedirectView

from tapservice.web import monitoring

admin.autodiscover()  # here and not at start-up, which every command would pay for

urlpatterns = [
    path("", include("tapservice.tap.urls")),
    path("", include("tapservice.vo.credits.urls")),  # before the pages, which would take its files for tables
    path("", include("tapservice.vo.registry.urls")),
    path("", include("tapservice.vo.links.urls")),
    path("", include("tapservice.vo.files.urls")),
    path("", include("tapservice.web.urls")),
    path("", include("tapservice.web.citing.urls")),
    path("", include("tapservice.web.accounts.urls")),
    path("health", monitoring.health, name="health"),
    path("metrics", monitoring.metrics, name="metrics"),
    path("admin", RedirectView.as_view(pattern_name="admin:index")),
    path("admin/", admin.site.urls),
]

handler400 = "tapservice.web.pages.bad_request"
handler403 = "tapservice.web.pages.forbidden"
handler404 = "tapservice.web.pages.not_found"
handler500 = "tapservice.web.pages.server_error"

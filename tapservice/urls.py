from django.urls import include, path

urlpatterns = [
    path("", include("tapservice.tap.urls")),
    path("", include("tapservice.web.urls")),
]

from django.urls import include, path

urlpatterns = [path("", include("tapservice.tap.urls"))]

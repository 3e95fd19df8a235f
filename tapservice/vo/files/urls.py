"""Lists the routes of tables' Parquet files."""

from django.urls import path

from tapservice.vo.files import views

app_name = "files"

urlpatterns = [
    path("files/<simulation>/<table>", views.to_index),
    path("files/<simulation>/<table>/", views.index, name="index"),
    path("files/<simulation>/<table>/SHA256SUMS", views.sums, name="sums"),
    path("files/<simulation>/<table>/urls.txt", views.addresses, name="urls"),
    path("files/<simulation>/<table>/<name>", views.download, name="file"),
]

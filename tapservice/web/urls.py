from django.urls import path

from tapservice.web import query

app_name = "web"

urlpatterns = [
    path("", query.query, name="home"),
    path("query", query.query, name="query"),
    path("sim/<simulation>", query.query, name="simulation"),
    path("sim/<simulation>/<table>", query.query, name="table"),
    path("jobs", query.query, name="jobs"),
    path("docs", query.query, name="docs"),
]

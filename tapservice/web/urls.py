from django.urls import include, path

from tapservice.web import home, jobs, manual, query, simulations

app_name = "web"

urlpatterns = [
    path("", home.home, name="home"),
    path("query", query.query, name="query"),
    path("query/check", query.check, name="check"),
    path("query/vocabulary", query.vocabulary, name="vocabulary"),
    path("sim/<simulation>", simulations.simulation, name="simulation"),
    path("sim/<simulation>/<table>", simulations.table, name="table"),
    path("jobs", jobs.jobs, name="jobs"),
    path("jobs/<job_id>", jobs.change_job, name="job"),
    path("docs", manual.manual, name="docs"),
    path("docs/<name>", manual.manual, name="chapter"),
    path("docs/images/<name>", manual.image, name="image"),
    path("", include("tapservice.web.explore.urls")),
]

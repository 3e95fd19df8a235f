"""Lists the routes of the pages, apart from those of accounts."""

from django.urls import path

from tapservice.web import home, jobs, manual, query, simulations
from tapservice.web.explore import slices
from tapservice.web.explore.halo.views import halo_page, projections
from tapservice.web.explore.recipes.views import recipe_list, recipe_page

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
    path("recipes", recipe_list, name="recipes"),
    path("recipes/<slug>", recipe_page, name="recipe"),
    path("sim/<simulation>/<table>/<id>", halo_page, name="halo"),
    path("sim/<simulation>/<table>/<id>/projections", projections, name="projections"),
    path("maps/<simulation>/slice", slices.box_slice, name="slice"),
    path("maps/<simulation>/thumbnail.png", slices.thumbnail, name="thumbnail"),
]

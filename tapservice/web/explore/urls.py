from django.urls import path

from tapservice.web.explore import slices
from tapservice.web.explore.halo.views import halo_page, projections
from tapservice.web.explore.recipes.views import recipe_list, recipe_page

urlpatterns = [
    path("recipes", recipe_list, name="recipes"),
    path("recipes/<slug>", recipe_page, name="recipe"),
    path("sim/<simulation>/<table>/<id>", halo_page, name="halo"),
    path("sim/<simulation>/<table>/<id>/projections", projections, name="projections"),
    path("maps/<simulation>/slice", slices.box_slice, name="slice"),
    path("maps/<simulation>/thumbnail.png", slices.thumbnail, name="thumbnail"),
]

"""Lists the routes of cited queries."""

from django.urls import path

from tapservice.web.citing import views

app_name = "citing"

urlpatterns = [
    path("cite", views.new_citation, name="new"),
    path("cite/<key>", views.citation, name="citation"),
    path("cite/<key>/citation.bib", views.bibtex_file, name="bibtex"),
]

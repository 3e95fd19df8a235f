"""Lists the routes of a simulation's records, and those for search engines."""

from django.urls import path

from tapservice.vo.credits import crawlers, views

app_name = "credits"

urlpatterns = [
    path("sim/<simulation>/datacite.xml", views.datacite, name="datacite"),
    path("sim/<simulation>/citation.bib", views.bibtex, name="bibtex"),
    path("sitemap.xml", crawlers.sitemap, name="sitemap"),
    path("robots.txt", crawlers.robots, name="robots"),
]

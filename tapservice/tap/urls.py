"""Maps the URLs of the TAP service to their views."""

from django.urls import re_path

from tapservice.tap import capabilities, citing, examples, sync, tables, user_tables, uws

app_name = "tap"

_JOB = r"^tap/async/(?P<job_id>[^/]+)"
_CITATION = r"^tap/cite/(?P<key>[^/]+)"

# A final slash is accepted, not redirected: clients would lose the body of a POST.
urlpatterns = [
    re_path(r"^tap/sync/?$", sync.sync, name="sync"),
    re_path(r"^tap/async/?$", uws.job_list, name="jobs"),
    re_path(rf"{_JOB}/?$", uws.job, name="job"),
    re_path(rf"{_JOB}/(?P<name>phase|executionduration|destruction|parameters)/?$", uws.job_setting),
    re_path(rf"{_JOB}/(?P<name>quote|owner|results|error)/?$", uws.job_fact),
    re_path(rf"{_JOB}/results/result$", uws.job_result, name="result"),
    re_path(rf"{_JOB}/share$", uws.job_share, name="share"),
    re_path(r"^tap/shared/(?P<share_key>[0-9a-f]{32})$", uws.shared_result, name="shared"),
    re_path(rf"{_JOB}/cite/?$", citing.cite),
    re_path(rf"{_CITATION}/?$", citing.citation, name="citation"),
    re_path(rf"{_CITATION}/rerun/?$", citing.rerun, name="rerun"),
    re_path(rf"{_CITATION}/rerun/(?P<job_id>[^/]+)$", citing.verdict, name="verdict"),
    re_path(r"^tap/load/(?P<name>[^/]+)$", user_tables.load, name="load"),
    re_path(r"^tap/table-update/?$", user_tables.table_update, name="table-update"),
    re_path(r"^tap/tables/?$", tables.tableset, name="tables"),
    re_path(r"^tap/tables/(?P<name>[^/]+)$", tables.table, name="table"),
    re_path(r"^tap/capabilities/?$", capabilities.capabilities, name="capabilities"),
    re_path(r"^tap/availability/?$", capabilities.availability, name="availability"),
    re_path(r"^tap/examples/?$", examples.examples, name="examples"),
    re_path(r"^tap/?$", capabilities.base, name="base"),
    re_path(r"^MyDB/?$", sync.millennium, name="millennium"),
]

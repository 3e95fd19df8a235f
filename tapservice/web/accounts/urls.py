"""Lists the routes of the account pages."""

from django.contrib.auth.views import LogoutView
from django.urls import path

from tapservice.web.accounts import authentication, overview, queries, sharing, tables

app_name = "accounts"

urlpatterns = [
    path("account", overview.account, name="account"),
    path("account/sign-in", authentication.SignIn.as_view(), name="sign-in"),
    path("account/sign-out", LogoutView.as_view(next_page="web:home"), name="sign-out"),
    path("account/register", authentication.register, name="register"),
    path("account/password", authentication.ChangePassword.as_view(), name="password"),
    path("account/reset", authentication.ask_for_reset, name="ask-for-reset"),
    path("account/reset/<uidb64>/<token>", authentication.ResetPassword.as_view(), name="reset"),
    path("account/new-query", queries.new_query, name="new-query"),
    path("account/queries/<slug:name>", queries.saved_query, name="query"),
    path("account/share/<job_id>", sharing.share, name="share"),
    path("mydb", tables.tables, name="mydb"),
]

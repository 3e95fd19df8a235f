from django.contrib.auth.views import LogoutView
from django.urls import path

from tapservice.web.accounts import overview, queries, sharing, signing_in, tables

app_name = "accounts"

urlpatterns = [
    path("account", overview.account, name="account"),
    path("account/sign-in", signing_in.SignIn.as_view(), name="sign-in"),
    path("account/sign-out", LogoutView.as_view(next_page="web:home"), name="sign-out"),
    path("account/register", signing_in.register, name="register"),
    path("account/password", signing_in.ChangePassword.as_view(), name="password"),
    path("account/reset", signing_in.ask_for_reset, name="ask-for-reset"),
    path("account/reset/<uidb64>/<token>", signing_in.ResetPassword.as_view(), name="reset"),
    path("account/new-query", queries.new_query, name="new-query"),
    path("account/queries/<slug:name>", queries.saved_query, name="query"),
    path("account/share/<job_id>", sharing.share, name="share"),
    path("mydb", tables.tables, name="mydb"),
]

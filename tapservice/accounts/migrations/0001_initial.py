import django.db.models.deletion
import django.db.models.functions.text
from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("auth", "0012_alter_user_first_name_max_length"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="Tally",
            fields=[
                ("key", models.CharField(max_length=64, primary_key=True, serialize=False)),
                ("count", models.IntegerField()),
                ("latest", models.DateTimeField()),
                ("expires", models.DateTimeField(db_index=True)),
            ],
        ),
        migrations.CreateModel(
            name="ApiToken",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=100)),
                ("digest", models.CharField(editable=False, max_length=64, unique=True)),
                ("created", models.DateTimeField(auto_now_add=True)),
                ("last_used", models.DateTimeField(editable=False, null=True)),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="tokens", to=settings.AUTH_USER_MODEL
                    ),
                ),
            ],
            options={
                "verbose_name": "API token",
            },
        ),
        migrations.CreateModel(
            name="Allowance",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "scope",
                    models.CharField(
                        blank=True,
                        choices=[("anonymous", "Anonymous"), ("registered", "Registered")],
                        max_length=10,
                        null=True,
                        unique=True,
                    ),
                ),
                ("sync_seconds", models.PositiveIntegerField(blank=True, null=True)),
                ("async_seconds", models.PositiveIntegerField(blank=True, null=True)),
                ("jobs_at_once", models.PositiveIntegerField(blank=True, null=True)),
                ("requests_per_minute", models.PositiveIntegerField(blank=True, help_text="0 for no limit", null=True)),
                ("results_mb", models.PositiveIntegerField(blank=True, null=True, verbose_name="results, MB")),
                ("mydb_mb", models.PositiveIntegerField(blank=True, null=True, verbose_name="mydb, MB")),
                (
                    "group",
                    models.OneToOneField(
                        blank=True, null=True, on_delete=django.db.models.deletion.CASCADE, to="auth.group"
                    ),
                ),
                (
                    "user",
                    models.OneToOneField(
                        blank=True, null=True, on_delete=django.db.models.deletion.CASCADE, to=settings.AUTH_USER_MODEL
                    ),
                ),
            ],
            options={
                "verbose_name": "limits",
                "verbose_name_plural": "limits",
                "constraints": [
                    models.CheckConstraint(
                        condition=models.Q(
                            models.Q(("group", None), ("scope__isnull", False), ("user", None)),
                            models.Q(("group__isnull", False), ("scope", None), ("user", None)),
                            models.Q(("group", None), ("scope", None), ("user__isnull", False)),
                            _connector="OR",
                        ),
                        name="allowance_has_one_holder",
                        violation_error_message="Choose exactly one of a scope, a group and a user.",
                    ),
                    models.CheckConstraint(
                        condition=models.Q(("async_seconds__gt", 0), ("jobs_at_once__gt", 0), ("sync_seconds__gt", 0)),
                        name="allowance_lets_queries_run",
                        violation_error_message="Times and the number of jobs must be at least 1.",
                    ),
                ],
            },
        ),
        migrations.CreateModel(
            name="SavedQuery",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "name",
                    models.SlugField(
                        db_index=False, help_text="Letters, digits, hyphens and underscores.", max_length=100
                    ),
                ),
                (
                    "query",
                    models.TextField(
                        help_text="Each DECLAREd variable can be given a new value when the query is run."
                    ),
                ),
                ("description", models.CharField(blank=True, max_length=300)),
                (
                    "owner",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="queries", to=settings.AUTH_USER_MODEL
                    ),
                ),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(
                        models.F("owner"), django.db.models.functions.text.Lower("name"), name="saved_query_name"
                    )
                ],
            },
        ),
    ]

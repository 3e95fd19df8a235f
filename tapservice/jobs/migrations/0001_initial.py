import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models

import tapservice.jobs.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="Job",
            fields=[
                (
                    "id",
                    models.CharField(
                        default=tapservice.jobs.models.new_id,
                        editable=False,
                        max_length=32,
                        primary_key=True,
                        serialize=False,
                    ),
                ),
                (
                    "visitor",
                    models.CharField(
                        blank=True, help_text="lists an anonymous job for the client that made it", max_length=64
                    ),
                ),
                ("caller_key", models.TextField()),
                ("parameters", models.JSONField(default=dict, help_text="by lower-case name")),
                (
                    "parts",
                    models.JSONField(blank=True, default=dict, help_text="the stored file of each inline upload"),
                ),
                (
                    "phase",
                    models.CharField(
                        choices=[
                            ("PENDING", "Pending"),
                            ("QUEUED", "Queued"),
                            ("EXECUTING", "Executing"),
                            ("COMPLETED", "Completed"),
                            ("ERROR", "Error"),
                            ("ABORTED", "Aborted"),
                        ],
                        default="PENDING",
                        max_length=9,
                    ),
                ),
                ("created", models.DateTimeField()),
                ("queued", models.DateTimeField(blank=True, null=True)),
                ("started", models.DateTimeField(blank=True, null=True)),
                ("ended", models.DateTimeField(blank=True, null=True)),
                ("destruction", models.DateTimeField(db_index=True)),
                ("duration", models.FloatField(help_text="time limit, in seconds")),
                ("is_short", models.BooleanField(default=False)),
                ("jobs_at_once", models.IntegerField(default=1, help_text="of the same caller, for this one to start")),
                ("attempt", models.IntegerField(default=0)),
                ("heartbeat", models.DateTimeField(blank=True, null=True)),
                ("error", models.TextField(blank=True)),
                ("result", models.JSONField(blank=True, help_text="a jobs.results.StoredResult", null=True)),
                ("size_bytes", models.BigIntegerField(default=0)),
                (
                    "owner",
                    models.ForeignKey(
                        blank=True,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "indexes": [
                    models.Index(fields=["owner", "-created"], name="jobs_of_owner"),
                    models.Index(fields=["visitor", "-created"], name="jobs_of_visitor"),
                    models.Index(
                        condition=models.Q(("phase__in", ["QUEUED", "EXECUTING"])),
                        fields=["phase", "queued"],
                        name="jobs_under_way",
                    ),
                ],
            },
        ),
    ]

import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models

import tapservice.citations.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("jobs", "0001_initial"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="Citation",
            fields=[
                (
                    "key",
                    models.CharField(
                        default=tapservice.citations.models.new_key,
                        editable=False,
                        max_length=20,
                        primary_key=True,
                        serialize=False,
                    ),
                ),
                ("created", models.DateTimeField(help_text="when its job ran")),
                ("query", models.TextField(help_text="with the values that its variables were given")),
                ("language", models.CharField(max_length=16)),
                ("software", models.TextField(help_text="the version of cosmotap")),
                ("releases", models.JSONField(help_text="their names, which are never used again")),
                ("identities", models.JSONField(help_text="of the tables read")),
                ("digest", models.CharField(help_text="of the query, its language and its tables", max_length=64)),
                ("columns", models.JSONField(help_text="each a metadata.Column")),
                ("row_count", models.BigIntegerField()),
                ("checksum", models.TextField()),
                (
                    "rounding",
                    models.JSONField(
                        help_text="a citations.fingerprints.Rounding, if it has computed floats", null=True
                    ),
                ),
                (
                    "rows",
                    models.BinaryField(help_text="then the rows themselves, in Arrow, if they are few", null=True),
                ),
                (
                    "citers",
                    models.ManyToManyField(
                        help_text="never shown", related_name="citations", to=settings.AUTH_USER_MODEL
                    ),
                ),
            ],
            options={
                "verbose_name": "cited query",
                "verbose_name_plural": "cited queries",
            },
        ),
        migrations.CreateModel(
            name="Rerun",
            fields=[
                (
                    "job",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        related_name="rerun",
                        serialize=False,
                        to="jobs.job",
                    ),
                ),
                (
                    "outcome",
                    models.JSONField(
                        help_text="a citations.verdicts.Outcome, once the rows have been compared", null=True
                    ),
                ),
                (
                    "citation",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="reruns", to="citations.citation"
                    ),
                ),
            ],
        ),
        migrations.AddConstraint(
            model_name="citation",
            constraint=models.UniqueConstraint(fields=("digest", "checksum"), name="citation_of_rows"),
        ),
    ]

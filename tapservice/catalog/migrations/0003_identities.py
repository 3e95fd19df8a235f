from typing import Any

import django.db.models.deletion
import django.db.models.functions.text
from django.conf import settings
from django.db import migrations, models

import tapservice.catalog.models


def settle_checks(apps: Any, schema_editor: Any) -> None:
    """A table cannot be altered while checks of its rows are pending, and a restore migrates in one transaction."""
    schema_editor.connection.check_constraints()


def identify(apps: Any, schema_editor: Any) -> None:
    """Tie each grant to the group that has its name today. One that has no such group stays closed."""
    apps.get_model("catalog", "TableRecord").objects.update(identity=models.F("pk"))
    named = apps.get_model("auth", "Group").objects.filter(name=models.OuterRef("access"))
    for model in ("SimulationRecord", "TableRecord"):
        records = apps.get_model("catalog", model).objects.exclude(access__in=("public", "registered", ""))
        records.update(group=models.Subquery(named.values("pk")))
    settle_checks(apps, schema_editor)


class Migration(migrations.Migration):
    dependencies = [
        ("auth", "0012_alter_user_first_name_max_length"),
        ("catalog", "0002_change"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.RunPython(settle_checks, migrations.RunPython.noop),
        migrations.AddField(
            model_name="simulationrecord",
            name="group",
            field=models.ForeignKey(
                blank=True, null=True, on_delete=django.db.models.deletion.SET_NULL, related_name="+", to="auth.group"
            ),
        ),
        migrations.AddField(
            model_name="tablerecord",
            name="group",
            field=models.ForeignKey(
                blank=True, null=True, on_delete=django.db.models.deletion.SET_NULL, related_name="+", to="auth.group"
            ),
        ),
        migrations.AddField(
            model_name="tablerecord",
            name="identity",
            field=models.BigIntegerField(null=True),
        ),
        migrations.RunPython(identify, migrations.RunPython.noop),
        migrations.AlterField(
            model_name="tablerecord",
            name="identity",
            field=models.BigIntegerField(default=tapservice.catalog.models.new_identity, editable=False, unique=True),
        ),
        migrations.CreateModel(
            name="PastTable",
            fields=[
                (
                    "access",
                    models.CharField(
                        default="public", help_text="public, registered or a group's name", max_length=150
                    ),
                ),
                (
                    "public_on",
                    models.DateField(blank=True, help_text="from this day on (UTC), everyone may see it", null=True),
                ),
                ("identity", models.BigIntegerField(primary_key=True, serialize=False)),
                (
                    "successor",
                    models.BigIntegerField(
                        blank=True, help_text="the identity of the table that took its place", null=True
                    ),
                ),
                (
                    "group",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to="auth.group",
                    ),
                ),
                (
                    "owner",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="KeptAccess",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "access",
                    models.CharField(
                        default="public", help_text="public, registered or a group's name", max_length=150
                    ),
                ),
                (
                    "public_on",
                    models.DateField(blank=True, help_text="from this day on (UTC), everyone may see it", null=True),
                ),
                ("simulation", models.CharField(max_length=128)),
                ("name", models.CharField(blank=True, help_text="empty for the simulation itself", max_length=128)),
                ("identity", models.BigIntegerField(blank=True, help_text="that the table had", null=True)),
                (
                    "group",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to="auth.group",
                    ),
                ),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(
                        django.db.models.functions.text.Lower("simulation"),
                        django.db.models.functions.text.Lower("name"),
                        name="kept_access_name",
                    )
                ],
            },
        ),
    ]

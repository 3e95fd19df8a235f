from typing import Any

from django.conf import settings
from django.db import migrations, models
from django.db.models.functions import Lower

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


def optional_key(to: str, on_delete: Any) -> Any:
    return models.ForeignKey(to, on_delete, blank=True, null=True, related_name="+")


def grant_fields() -> list[tuple[str, Any]]:
    access = models.CharField(default="public", help_text="public, registered or a group's name", max_length=150)
    public_on = models.DateField(blank=True, help_text="from this day on (UTC), everyone may see it", null=True)
    return [("access", access), ("public_on", public_on)]


class Migration(migrations.Migration):
    dependencies = [
        ("auth", "0012_alter_user_first_name_max_length"),
        ("catalog", "0002_change"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.RunPython(settle_checks, migrations.RunPython.noop),
        migrations.AddField(
            model_name="simulationrecord", name="group", field=optional_key("auth.group", models.SET_NULL)
        ),
        migrations.AddField(model_name="tablerecord", name="group", field=optional_key("auth.group", models.SET_NULL)),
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
                *grant_fields(),
                ("identity", models.BigIntegerField(primary_key=True, serialize=False)),
                (
                    "successor",
                    models.BigIntegerField(
                        blank=True, help_text="the identity of the table that took its place", null=True
                    ),
                ),
                ("group", optional_key("auth.group", models.SET_NULL)),
                ("owner", optional_key(settings.AUTH_USER_MODEL, models.CASCADE)),
            ],
        ),
        migrations.CreateModel(
            name="KeptAccess",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                *grant_fields(),
                ("simulation", models.CharField(max_length=128)),
                ("name", models.CharField(blank=True, help_text="empty for the simulation itself", max_length=128)),
                ("identity", models.BigIntegerField(blank=True, help_text="that the table had", null=True)),
                ("group", optional_key("auth.group", models.SET_NULL)),
            ],
            options={
                "constraints": [models.UniqueConstraint(Lower("simulation"), Lower("name"), name="kept_access_name")]
            },
        ),
    ]

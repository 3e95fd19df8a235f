import django.db.models.deletion
import django.db.models.functions.text
from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="ServiceState",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("catalog_version", models.BigIntegerField(default=0)),
                ("stamp", models.TextField(default="")),
                ("reader_name", models.TextField(default="")),
                ("reader_password", models.TextField()),
            ],
        ),
        migrations.CreateModel(
            name="SimulationRecord",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=128)),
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
                ("spec", models.JSONField()),
            ],
            options={
                "verbose_name": "simulation",
                "constraints": [
                    models.UniqueConstraint(django.db.models.functions.text.Lower("name"), name="simulation_name")
                ],
            },
        ),
        migrations.CreateModel(
            name="TableRecord",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=128)),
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
                ("spec", models.JSONField()),
                ("relation", models.TextField()),
                ("size_bytes", models.BigIntegerField(default=0)),
                (
                    "owner",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="tables",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
                (
                    "simulation",
                    models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="tables",
                        to="catalog.simulationrecord",
                    ),
                ),
            ],
            options={
                "verbose_name": "table",
                "constraints": [
                    models.UniqueConstraint(
                        models.F("simulation"),
                        django.db.models.functions.text.Lower("name"),
                        name="table_name_in_simulation",
                    ),
                    models.UniqueConstraint(
                        models.F("owner"), django.db.models.functions.text.Lower("name"), name="table_name_of_owner"
                    ),
                ],
            },
        ),
    ]

import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("auth", "0012_alter_user_first_name_max_length"),
        ("catalog", "0008_releases"),
    ]

    operations = [
        migrations.CreateModel(
            name="TrashedDrop",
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
                (
                    "former_id",
                    models.BigIntegerField(
                        help_text="of the simulation's record; a later one of that name has another"
                    ),
                ),
                ("spec", models.JSONField()),
                ("withheld_snapshots", models.JSONField(default=list)),
                ("is_whole", models.BooleanField(help_text="whether the simulation itself was dropped")),
                ("releases", models.JSONField(default=list, help_text="the names of those that it had")),
                ("dropped", models.DateTimeField()),
                ("expires", models.DateTimeField()),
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
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="TrashedTable",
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
                ("name", models.CharField(max_length=128)),
                (
                    "former_id",
                    models.BigIntegerField(help_text="of its record, which gives its place among the tables"),
                ),
                ("spec", models.JSONField()),
                ("identity", models.BigIntegerField()),
                ("relation", models.TextField()),
                ("size_bytes", models.BigIntegerField(default=0)),
                (
                    "followers",
                    models.JSONField(
                        default=list, help_text="the identities of the releases' tables that had its access"
                    ),
                ),
                (
                    "drop",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="tables", to="catalog.trasheddrop"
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
            ],
            options={
                "abstract": False,
            },
        ),
    ]

from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Ledger",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("started", models.DateTimeField()),
                ("home", models.TextField(help_text="differs from the home's own mark once a backup is restored")),
                ("serial", models.BigIntegerField(default=0, help_text="counts the changes")),
                ("changed", models.DateTimeField()),
                (
                    "catalog_version",
                    models.BigIntegerField(default=0, help_text="that the records were last compared with"),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Record",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("key", models.TextField(help_text="the identifier in lower case")),
                ("identifier", models.TextField()),
                ("prefix", models.TextField()),
                ("content", models.BinaryField(help_text="compressed XML")),
                ("digest", models.TextField(help_text="of the XML; empty once the record is deleted")),
                ("created", models.DateTimeField()),
                ("datestamp", models.DateTimeField()),
                ("serial", models.BigIntegerField(db_index=True, help_text="the ledger's, at its last change")),
                (
                    "offered",
                    models.BooleanField(default=False, help_text="whether anyone has been sent the resource's header"),
                ),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(models.F("key"), models.F("prefix"), name="record_of_resource")
                ],
            },
        ),
    ]

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("catalog", "0004_meaning")]

    operations = [
        migrations.AddField(
            model_name="simulationrecord",
            name="withheld_snapshots",
            field=models.JSONField(default=list, editable=False),
        ),
    ]

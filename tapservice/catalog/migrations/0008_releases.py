from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("catalog", "0007_parquet")]

    operations = [
        migrations.AddField(
            model_name="simulationrecord",
            name="release_of",
            field=models.CharField(blank=True, default="", editable=False, max_length=128),
        ),
        migrations.AddField(
            model_name="simulationrecord",
            name="renamed_tables",
            field=models.JSONField(default=dict, editable=False),
        ),
    ]

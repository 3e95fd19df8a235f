from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("jobs", "0005_progress")]

    operations = [
        migrations.AddField(
            model_name="job",
            name="address",
            field=models.TextField(blank=True, db_default="", help_text="of the service, as the job's client knew it"),
        ),
    ]

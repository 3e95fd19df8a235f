from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("jobs", "0002_sharing")]

    operations = [
        migrations.AddField(
            model_name="job",
            name="saved",
            field=models.JSONField(
                blank=True, help_text="a jobs.queries.SavedTable, once INTO has made its table", null=True
            ),
        ),
        migrations.RemoveIndex(model_name="job", name="space_of_caller"),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(fields=["caller_key"], include=("size_bytes", "phase"), name="jobs_of_caller"),
        ),
    ]

from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("jobs", "0001_initial"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.AddField(
            model_name="job",
            name="kind",
            field=models.CharField(choices=[("query", "Query"), ("index", "Index")], default="query", max_length=8),
        ),
        migrations.AddField(
            model_name="job",
            name="share_key",
            field=models.CharField(
                blank=True, help_text="opens the result to all", max_length=32, null=True, unique=True
            ),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(fields=["caller_key"], include=("size_bytes",), name="space_of_caller"),
        ),
    ]

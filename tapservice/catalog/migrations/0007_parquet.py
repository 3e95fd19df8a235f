"""Changes no table. It makes earlier versions, which know nothing of Parquet files, refuse the database."""

from django.db import migrations


class Migration(migrations.Migration):
    dependencies = [("catalog", "0006_storage")]

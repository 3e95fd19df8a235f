"""Quotes names as queries need them, and suggests the nearest to a misspelt one."""

import difflib
import re
from collections.abc import Iterable

from tapservice.metadata import Table

# ADQL 2.1, "SQL reserved keywords" and "ADQL reserved keywords".
_RESERVED_TEXT = """
    ABS ABSOLUTE ACOS ACTION ADD ALL ALLOCATE ALTER AND ANY ARE AREA AS ASC ASIN ASSERTION AT ATAN ATAN2 AUTHORIZATION
    AVG BEGIN BETWEEN BIGINT BIT BIT_LENGTH BOTH BOX BY CASCADE CASCADED CASE CAST CATALOG CEILING CENTROID CHAR
    CHARACTER CHARACTER_LENGTH CHAR_LENGTH CHECK CIRCLE CLOSE COALESCE COLLATE COLLATION COLUMN COMMIT CONNECT
    CONNECTION CONSTRAINT CONSTRAINTS CONTAINS CONTINUE CONVERT COORD1 COORD2 COORDSYS CORRESPONDING COS COT COUNT
    CREATE CROSS CURRENT CURRENT_DATE CURRENT_TIME CURRENT_TIMESTAMP CURRENT_USER CURSOR DATE DAY DEALLOCATE DECIMAL
    DECLARE DEFAULT DEFERRABLE DEFERRED DEGREES DELETE DESC DESCRIBE DESCRIPTOR DIAGNOSTICS DISCONNECT DISTANCE DISTINCT
    DOMAIN DOUBLE DROP ELSE END ESCAPE EXCEPT EXCEPTION EXEC EXECUTE EXISTS EXP EXTERNAL EXTRACT FALSE FETCH FIRST FLOAT
    FLOOR FOR FOREIGN FOUND FROM FULL GET GLOBAL GO GOTO GRANT GROUP HAVING HOUR IDENTITY ILIKE IMMEDIATE IN INDICATOR
    INITIALLY INNER INPUT INSENSITIVE INSERT INT INTEGER INTERSECT INTERSECTS INTERVAL INTO IN_UNIT IS ISOLATION JOIN
    KEY LANGUAGE LAST LEADING LEFT LEVEL LIKE LOCAL LOG LOG10 LOWER MATCH MAX MIN MINUTE MOD MODULE MONTH NAMES NATIONAL
    NATURAL NCHAR NEXT NO NOT NULL NULLIF NUMERIC OCTET_LENGTH OF OFFSET ON ONLY OPEN OPTION OR ORDER OUTER OUTPUT
    OVERLAPS PAD PARTIAL PI POINT POLYGON POSITION POWER PRECISION PREPARE PRESERVE PRIMARY PRIOR PRIVILEGES PROCEDURE
    PUBLIC RADIANS RAND READ REAL REFERENCES REGION RELATIVE RESTRICT REVOKE RIGHT ROLLBACK ROUND ROWS SCHEMA SCROLL
    SECOND SECTION SELECT SESSION SESSION_USER SET SIN SIZE SMALLINT SOME SPACE SQL SQLCODE SQLERROR SQLSTATE SQRT
    SUBSTRING SUM SYSTEM_USER TABLE TAN TEMPORARY THEN TIME TIMESTAMP TIMEZONE_HOUR TIMEZONE_MINUTE TO TOP TRAILING
    TRANSACTION TRANSLATE TRANSLATION TRIM TRUE TRUNCATE UNION UNIQUE UNKNOWN UPDATE UPPER USAGE USER USING VALUE VALUES
    VARCHAR VARYING VIEW WHEN WHENEVER WHERE WITH WORK WRITE YEAR ZONE
"""
RESERVED = frozenset(_RESERVED_TEXT.split())
_REGULAR = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def is_reserved(name: str) -> bool:
    return name.upper() in RESERVED


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def as_listed(name: str) -> str:
    """Return the name as any ADQL parser accepts it: in double quotes if it is reserved or irregular."""
    return name if _REGULAR.fullmatch(name) and not is_reserved(name) else quoted(name)


def nearest(name: str, candidates: Iterable[str]) -> list[str]:
    """Return up to three candidates that `name` may be a misspelling of, the best first."""
    wanted = name.lower()[:100]
    scores = {}
    for candidate in candidates:
        folded = candidate.lower()
        matcher = difflib.SequenceMatcher(None, wanted, folded)
        if sorted(wanted) == sorted(folded):
            scores[candidate] = max(0.9, matcher.ratio())
        elif matcher.quick_ratio() >= 0.6 and matcher.ratio() >= 0.6:
            scores[candidate] = matcher.ratio()
    ranked = sorted(scores, key=lambda each: -scores[each])[:3]
    return [each for each in ranked if scores[each] > scores[ranked[0]] - 0.1]


def listing(items: Iterable[str], conjunction: str = "or") -> str:
    """Join items as in "a, b or c"."""
    *others, last = items
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def suggestion(candidates: list[str]) -> str:
    return f" Did you mean {listing(candidates)}?" if candidates else ""


def listed_name(table: Table) -> str:
    return f"{as_listed(table.schema)}.{as_listed(table.name)}"

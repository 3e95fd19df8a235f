"""The routes of the registry, in the access matrix. It is off there, and on in tests/vo/registry/."""

_OFF = (404, 404, 404, 404)

MATRIX = [
    ("GET /oai?verb=ListRecords&metadataPrefix=ivo_vor", _OFF),
    ("GET /oai/capabilities", _OFF),
]

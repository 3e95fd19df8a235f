"""The kinds of caller, and the statuses that they usually get. The owner and the member are in the group."""

CALLERS = ("anonymous", "owner", "other", "member")
ALL = (200, 200, 200, 200)
GROUP = (404, 200, 404, 200)
GROUP_QUERY = (400, 200, 400, 200)
OWNER = (403, 200, 403, 403)
SIGNED_IN = (302, 200, 200, 200)

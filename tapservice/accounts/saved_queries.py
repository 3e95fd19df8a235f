"""Finds users' saved queries, which stand in for MultiDark's stored procedures."""

from collections.abc import Mapping

from tapservice.accounts.callers import Caller
from tapservice.accounts.models import SavedQuery
from tapservice.errors import CosmotapError, NotFoundError, SignInError


def find_saved(caller: Caller, name: str) -> SavedQuery:
    if caller.viewer.user_id is None:
        raise SignInError("Saved queries need an account. Sign in first.")
    if saved := SavedQuery.objects.filter(owner_id=caller.viewer.user_id, name__iexact=name.replace("\0", "")).first():
        return saved
    raise NotFoundError(f"You have no saved query called {name[:100]}.")


def with_saved_query(parameters: Mapping[str, str], caller: Caller) -> Mapping[str, str]:
    """Set the parameter QUERY to the saved query that SAVED names."""
    if "saved" not in parameters:
        return parameters
    if "query" in parameters:
        raise CosmotapError("Give either SAVED or QUERY, not both.")
    return {"lang": "ADQL", **parameters, "query": find_saved(caller, parameters["saved"]).query}

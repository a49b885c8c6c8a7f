"""A model's members, for tests that look inside them."""

from irsjax.channels.ensemble import as_given, ensemble_of
from irsjax.objectives import making


def of_each(model, function, *each, **options):
    """`function(model, *each)` for every user's own model."""
    users = ensemble_of(model)
    return users.map_users(lambda user, *own: function(user.models, *own), *each, **options)


def served(model, *args, **options):
    return as_given(making.served(ensemble_of(model), *args, **options))

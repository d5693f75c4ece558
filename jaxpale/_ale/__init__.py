"""The mathematics, as pure functions of arrays. Nothing here knows of tables or models."""

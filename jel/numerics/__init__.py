"""Array helpers, small linear algebra and named tolerances."""

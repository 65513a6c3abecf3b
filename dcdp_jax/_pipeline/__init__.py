"""The whole method as pure JAX: noise, penalty, search and estimates."""

"""The formats in which a `TableLayout` is rendered. Each escapes the user's text."""

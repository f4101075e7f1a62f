"""From a formula and a table to an estimation sample and a plan that fills blocks of rows.

The stages, a module each: `formula` reads the text; `table` holds the data; `expression` evaluates
each factor into `variables`, with the help of `rewriting` and `hooks`;
`census` counts what is missing and which levels occur; `plan` codes the terms as `columns`;
and `sample` ties these together.
"""

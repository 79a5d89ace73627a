"""The `Fit` that every fit returns, with its predictions, tables and pickles."""

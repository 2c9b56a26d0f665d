"""The surrogate: polynomials that stand in for a run's model, trained on calls that mocks share."""

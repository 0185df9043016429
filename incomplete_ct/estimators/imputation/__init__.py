"""The parts of multiple imputation: its samplers, and the pooling of what others imputed."""

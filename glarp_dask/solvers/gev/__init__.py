"""The generalised extreme value distribution: its fit, and inference on a hidden location."""

"""What a fit found: the one thing that inference, prediction and storage share."""

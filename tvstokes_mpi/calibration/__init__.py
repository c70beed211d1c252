"""Measuring the noise where the user knows more than one image tells: from two exposures, or in a flat region."""

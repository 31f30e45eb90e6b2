"""What a fit or a comparison gives: draws, diagnostics, cautions, and their files."""

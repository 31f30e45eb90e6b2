"""What is observed: one macro-image, several images of a quasar, and the catalogue of both."""

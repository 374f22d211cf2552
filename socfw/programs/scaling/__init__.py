"""Units in which a program is well scaled, and the check of an answer in the user's own."""

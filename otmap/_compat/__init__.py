"""What keeps released programs working after code has moved. Nothing else imports from here."""

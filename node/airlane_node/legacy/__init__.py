"""What earlier releases send and have stored, turned into today's form where it comes in.

Stored databases have their migrations in their own schemas.
"""

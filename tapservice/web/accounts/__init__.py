"""The pages of accounts, saved queries and users' own tables."""

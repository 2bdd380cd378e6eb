"""The exact permanent: sums over subsets, and Glynn's formula."""

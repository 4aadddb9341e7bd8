"""What every layer uses: errors, files, validated settings and compilation."""

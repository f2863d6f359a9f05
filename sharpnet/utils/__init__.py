"""Small tools that know nothing about images: times, options, safe writes, scratch files and progress."""

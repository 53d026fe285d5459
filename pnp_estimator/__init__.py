"""Plug-and-play distributed state estimation with guaranteed error bounds."""

import pkgutil

# In a checkout this folder hides the installed one, which holds the generated msg/ and srv/.
__path__ = pkgutil.extend_path(__path__, __name__)

"""A hook of MkDocs, which shows a pipe in a table's code as GitHub does.

GitHub needs a backslash before such a pipe, and removes it. Python-Markdown would leave it on the page.
"""

import re


def on_page_content(html: str, **_: object) -> str:
    return re.sub(r"<td\b.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html, flags=re.DOTALL)

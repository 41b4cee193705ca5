"""Pictures and the HTML report. matplotlib and Jinja2 load only when something is drawn."""

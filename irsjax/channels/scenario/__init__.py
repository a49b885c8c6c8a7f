"""The paper's layout: distances set the path loss, and the angles are stated."""

"""What a built study is used for: placing, segmenting, synthesizing and regressing."""

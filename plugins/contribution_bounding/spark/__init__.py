"""The same rounds on Apache Spark, through the DataFrame API alone, so that Spark Connect works too."""
